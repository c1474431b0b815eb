"""Not built in. It lets mypy tell this folder's `sitecustomize` from the template's."""
