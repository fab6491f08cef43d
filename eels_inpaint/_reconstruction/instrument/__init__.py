"""What the instrument and the beam did during a scan, found from the spectra themselves and undone.

- `calibration` finds drift, lag, beam current, energy shift and afterglow. Start there.
- `sample_change` decides whether the beam changed the sample, and `damage` fits the law of that change.
- `bad_channels`, `bad_frames`, `fixed_pattern` and `zero_loss` each look for one thing of the detector.
- `acceptance` has the one test that decides whether a correction is applied.
"""
