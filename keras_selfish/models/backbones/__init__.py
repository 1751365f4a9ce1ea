"""Pretrained networks that turn photographs and texts into feature vectors, through KerasHub."""
