"""HTK's files, and conversion of front-ends and models to and from them."""
