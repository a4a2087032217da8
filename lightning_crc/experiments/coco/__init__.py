"""A detector's COCO results and their COCO annotations, for ``experiment=predictions`` and ``experiment=apply``."""
