"""Embeddings from a pretrained network, each computed once."""
