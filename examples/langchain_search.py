"""Answer "which function does this?" from the docstrings of Python's standard library, with a real embedding model.

    pip install '.[langchain]' onnxruntime 'tokenizers>=1' huggingface-hub
    python examples/langchain_search.py ["your question" ...]

The first run downloads all-MiniLM-L6-v2 (90 MB), and embeds the docstrings into the folder `docstrings`. Later runs
open that folder.
"""

import ast
import sys
import sysconfig
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from tokenizers import Tokenizer, Truncation

from lowdist.langchain import LowdistVectorStore

MODEL = "Xenova/all-MiniLM-L6-v2"
QUESTIONS = [
    "How do I delete a folder with everything in it?",
    "How can I remember the results of a slow function?",
]


class MiniLM(Embeddings):
    """The model on ONNX Runtime, which needs no PyTorch. Any other of LangChain's Embeddings can take its place."""

    def __init__(self):
        tokenizer = Tokenizer.from_pretrained(MODEL)
        tokenizer.padding, tokenizer.truncation = None, Truncation(max_length=256)
        self.tokenizer = tokenizer.compile()
        self.session = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))

    def embed_query(self, text):
        ids = np.array([self.tokenizer.encode(text).ids], np.int64)
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        return self.session.run(None, inputs)[0][0].mean(axis=0).tolist()

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]


def docstrings(node, name):
    """Yield the first paragraph of the docstring of each public function, class and method."""
    for child in node.body:
        if isinstance(child, ast.FunctionDef | ast.ClassDef) and not child.name.startswith("_"):
            if text := ast.get_docstring(child):
                summary, metadata = " ".join(text.split("\n\n")[0].split()), {"module": name.partition(".")[0]}
                yield Document(summary, id=f"{name}.{child.name}", metadata=metadata)
            if isinstance(child, ast.ClassDef):
                yield from docstrings(child, f"{name}.{child.name}")


def standard_library():
    root = Path(sysconfig.get_path("stdlib"))
    for module in sorted(sys.stdlib_module_names - {"idlelib", "lib2to3"}):
        for file in sorted([*root.glob(f"{module}.py"), *root.glob(f"{module}/**/*.py")]):
            parts = file.relative_to(root).with_suffix("").parts
            if not {"test", "tests"} & set(parts):
                yield from docstrings(ast.parse(file.read_bytes()), ".".join(parts).removesuffix(".__init__"))


def show(store, question, **options):
    print(f"\n{question}", *options.values())
    for document, score in store.similarity_search_with_relevance_scores(question, k=2, **options):
        print(f"  {score:.2f}  {document.id}: {document.page_content[:70]}")


if __name__ == "__main__":
    store = LowdistVectorStore(MiniLM(), path="docstrings")
    if store.index is None:
        store.add_documents(standard_library())
    print(repr(store.index))
    for question in sys.argv[1:] or QUESTIONS:
        show(store, question)
    if not sys.argv[1:]:
        show(store, "How do I unpack an archive?", filter={"module": "zipfile"})
