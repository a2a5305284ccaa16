"""What users hold in memory, checked and converted: arrays, edges, Newick text, bit vectors."""
