"""The model as a traced program, and what is read off it or made from it. Nothing here takes a step."""
