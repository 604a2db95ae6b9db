"""What a table seems to be. A guess here leads to a suggestion or a notice, never to a silent choice."""
