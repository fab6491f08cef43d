"""One page of HTML about some fits."""
