"""Do the groups vary, and which stand out?"""
