"""Where can the model rest?"""
