"""The problems of the `sparse` benchmark."""
