"""Do the model's assumptions hold?"""
