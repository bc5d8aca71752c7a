"""Does every species last?"""
