"""The review page: its documents, the server that gives them, and the report that carries them in one file."""
