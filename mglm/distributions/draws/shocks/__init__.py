"""Draws under shocks. Given the factors, the model is an ordinary one whose margins' uniforms are transformed.

So the factors are drawn first. The ties and the copulas then draw what the shocks leave of each uniform, and the links
take that back to the response's own uniform. A *cell* is one row in one draw.
"""
