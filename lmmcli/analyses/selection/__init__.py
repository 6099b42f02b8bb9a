"""Which model do the data support?"""
