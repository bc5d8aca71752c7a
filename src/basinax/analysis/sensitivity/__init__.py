"""Which parameters matter?"""
