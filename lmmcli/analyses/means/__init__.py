"""Do the means differ, and by how much?"""
