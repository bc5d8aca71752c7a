"""Does a theorem about the model hold?"""
