"""What is measured on the beats: the heart rate, the clean fetal ECG, and its waves."""
