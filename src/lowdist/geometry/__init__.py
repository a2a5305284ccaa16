"""Questions about a space. They use embeddings, and are none."""
