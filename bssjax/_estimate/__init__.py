"""`estimate`: the stages traced, as one program."""
