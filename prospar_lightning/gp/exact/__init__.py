"""The exact GP. Start at member.py."""
