"""HTTP and OAuth as SchoolSoft and the other providers share them. No Django here."""
