"""The report's pictures, as coordinates for its SVG templates."""
