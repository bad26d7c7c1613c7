"""What a plant has measured, and what that allows: dither, a gain on trial, the guard."""
