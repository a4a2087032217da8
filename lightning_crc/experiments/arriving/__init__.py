"""New data for ``experiment=monitor``: its examples in order of arrival, and which of them were counted before."""
