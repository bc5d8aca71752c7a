"""What does a phase portrait show?"""
