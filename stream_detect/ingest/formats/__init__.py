"""File formats. Each gives a `Grid`: a header and blocks of cells, which mean nothing yet."""
