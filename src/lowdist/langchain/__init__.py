"""A vector store for LangChain, on top of `CompactIndex`."""

from lowdist.runtime.extras import extra

extra("langchain_core", "langchain")

from lowdist.langchain.store import LowdistVectorStore  # noqa: E402

__all__ = ["LowdistVectorStore"]
