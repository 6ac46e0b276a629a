"""The known spectrographs, and the readers of their pipelines' products."""
