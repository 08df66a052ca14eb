"""Pictures of results. PyVista paints the mesh, and Matplotlib lays out and labels the figure."""
