"""Components of the `sky` source."""
