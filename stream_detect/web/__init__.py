"""This package holds the review app, in which a person sees what alarmed and responds, and the HTTP API behind it.

Read endpoints.py first, which lists the API, and then service.py, which answers it. `views/` works out the answers, and
schemas.py defines them. bulletin.py writes the same answers into one HTML file that needs no server. The browser's code
is in `static/`, and starts at main.js.
"""
