"""From the ways in which a scan is stored (a cube, a list, a stack of frames) to an `Acquisition`."""
