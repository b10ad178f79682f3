FIRST = r"$\bad{$ <i>x</i>"
SECOND = "\x1b[2J重さ\u202e"
GROUPS = ["_a$^$", "<script>b"]
