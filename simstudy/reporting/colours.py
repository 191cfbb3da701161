"""The estimators' colours, in plots and in the report."""

# These are from the colour-blind-safe sets of Okabe and Ito and of Tol. The order keeps the first
# six far apart in hue or in lightness.
PALETTE = [
    "#0072b2",
    "#e69f00",
    "#228833",
    "#aa3377",
    "#222222",
    "#66ccee",
    "#d55e00",
    "#999999",
    "#332288",
    "#ccbb44",
]
