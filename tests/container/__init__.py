"""Tests that need Podman and the image. `scripts/test-container` names them; pytest alone collects none."""
