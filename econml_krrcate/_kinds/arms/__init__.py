"""KRRCate: a treatment with 2 to 20 arms. Kinds that fit it to rows of their own use ``Arms``."""
