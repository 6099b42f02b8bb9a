"""How sure are the estimates and the tests?"""
