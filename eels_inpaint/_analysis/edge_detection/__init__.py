"""Find the ionisation edges in a map, and name their elements. The steps, in their order:

- `core_loss.py` chooses the usable channels, and a few regions that between them show all that the map holds.
- `search.py` finds the rises in those regions' spectra, and scores every nearby shell on each. It uses the
  model of a spectrum without edges in `log_spectrum.py`, and the shapes of edges in `shapes.py`.
- `naming.py` names all the edges together with the error of the energy axis, and words what is left in doubt.
"""
