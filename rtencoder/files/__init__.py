"""Reading and writing files of points, samples and symbols."""
