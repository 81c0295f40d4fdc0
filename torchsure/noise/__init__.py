"""The noise model, its estimation, and the ways to make noise white."""
