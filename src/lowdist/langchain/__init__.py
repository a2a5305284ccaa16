"""A vector store for LangChain, on top of `CompactIndex`."""

from lowdist.runtime.extras import MissingExtra

try:
    import langchain_core  # noqa: F401
except ImportError as error:
    raise MissingExtra(
        f"This needs langchain_core, which cannot be imported ({error}). "
        "Install lowdist's extra 'langchain', or run: pip install langchain-core"
    ) from error

from lowdist.langchain.store import LowdistVectorStore

__all__ = ["LowdistVectorStore"]
