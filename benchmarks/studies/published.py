"""The results that the papers published, keyed in the same way as the records of papers.py."""

from itertools import product

from papers import C1_TO_C3, PROPENSITY_ESTIMATORS


def _numbers(text):
    return [float(word) for word in text.split()]


def _columns_by_key(keys, *rows):
    """Map each key to its column of numbers. Each of the `rows` is a string with one number for each key."""
    return dict(zip(keys, zip(*map(_numbers, rows), strict=True), strict=True))


def _model_assisted(designs, configuration, *rows):
    return _columns_by_key(
        [(d, configuration, method, "mean") for d, method in product(designs, ("likelihood", "calibrated"))], *rows
    )


def _multi_valued(p, arm, *rows):
    methods = ("calibrated", "likelihood", "likelihood-grouped")
    return _columns_by_key([(design, p, method, str(arm)) for design, method in product(C1_TO_C3, methods)], *rows)


def _late(designs, p, model, *rows):
    return _columns_by_key(
        [(d, p, method, model) for d, method in product(designs, ("calibrated", "likelihood"))], *rows
    )


# Each entry is the bias, the standard deviation and the coverage of 95% intervals, from 1,000 runs.
# Tan (2018), Tables 1 and 2. The rows √Var and √EVar appear to be swapped there, so √EVar is used here.
LOGISTIC_DESIGNS = ("C4", "C5", "C6")
MODEL_ASSISTED = (
    _model_assisted(
        C1_TO_C3,
        1,
        "-.041 -.022 -.007 -.008 -.006 -.002",
        ".083 .083 .081 .080 .083 .083",
        ".859 .891 .910 .915 .925 .912",
    )
    | _model_assisted(
        C1_TO_C3,
        2,
        "-.038 -.019 -.040 -.019 -.006 -.002",
        ".072 .073 .070 .069 .074 .074",
        ".858 .885 .866 .918 .926 .901",
    )
    | _model_assisted(
        LOGISTIC_DESIGNS,
        1,
        "-.013 -.004 -.007 -.003 -.005 -.001",
        ".026 .026 .025 .026 .027 .027",
        ".876 .920 .916 .928 .914 .912",
    )
    | _model_assisted(
        LOGISTIC_DESIGNS,
        2,
        "-.009 -.003 -.007 -.002 -.002 .001",
        ".026 .026 .026 .027 .027 .027",
        ".909 .936 .925 .933 .931 .927",
    )
)
# Xu and Tan (2022), Table 1.
MULTI_VALUED = (
    _multi_valued(
        50,
        0,
        "-.001 -.021 -.005 -.006 -.021 -.011 -.004 -.027 -.008",
        ".093 .098 .095 .100 .109 .102 .093 .096 .094",
        ".937 .924 .939 .931 .922 .925 .930 .916 .920",
    )
    | _multi_valued(
        50,
        1,
        "-.015 -.067 -.020 -.019 -.058 -.025 -.012 -.033 -.016",
        ".095 .101 .098 .101 .107 .104 .095 .102 .100",
        ".922 .877 .918 .907 .881 .904 .914 .911 .907",
    )
    | _multi_valued(
        50,
        2,
        ".001 .034 .000 -.006 .025 -.010 -.003 .021 -.005",
        ".100 .106 .103 .107 .114 .110 .098 .105 .102",
        ".910 .895 .902 .913 .890 .900 .916 .904 .915",
    )
    | _multi_valued(
        50,
        3,
        "-.016 -.065 -.026 -.025 -.072 -.045 -.017 -.044 -.026",
        ".100 .105 .103 .105 .111 .109 .096 .100 .098",
        ".917 .841 .886 .902 .836 .861 .917 .897 .902",
    )
    | _multi_valued(
        300,
        0,
        ".005 -.015 .000 -.002 -.013 -.006 .000 -.024 -.009",
        ".096 .102 .099 .101 .110 .107 .091 .097 .092",
        ".928 .910 .925 .912 .881 .911 .938 .899 .933",
    )
    | _multi_valued(
        300,
        1,
        "-.014 -.073 -.027 -.023 -.058 -.032 -.013 -.056 -.027",
        ".094 .105 .099 .099 .107 .105 .092 .099 .096",
        ".912 .804 .888 .882 .826 .868 .925 .871 .893",
    )
    | _multi_valued(
        300,
        2,
        ".003 .045 -.002 -.007 .028 -.011 .000 .029 -.005",
        ".095 .103 .102 .099 .107 .107 .095 .101 .100",
        ".914 .854 .891 .895 .864 .873 .916 .889 .901",
    )
    | _multi_valued(
        300,
        3,
        "-.025 -.084 -.052 -.044 -.091 -.080 -.023 -.064 -.047",
        ".097 .107 .102 .102 .108 .108 .089 .098 .094",
        ".900 .764 .831 .856 .740 .757 .930 .823 .865",
    )
)
# Sun and Tan (2020), Tables 1 and 2.
LATE = (
    _late(
        C1_TO_C3,
        400,
        "M1",
        "-.146 -.195 -.054 -.208 .043 -.022",
        ".433 .435 .518 .521 .429 .434",
        ".908 .889 .935 .897 .932 .933",
    )
    | _late(("C4", "C5"), 1000, "M1", "-.008 -.002 .015 .020", ".409 .406 .521 .522", ".956 .951 .942 .937")
    | _late(("C4", "C5"), 1000, "M2", "-.019 .000 .010 .021", ".411 .405 .520 .521", ".949 .948 .942 .939")
)


def _sensitivity(method, *rows):
    return _columns_by_key([(design, method, ratio) for design, ratio in product(C1_TO_C3, ("1", "1.5", "2"))], *rows)


# Tan (2022), Table 1: the coverage of lower 95%, upper 95% and two-sided 90% intervals, from 500 runs.
SENSITIVITY = _sensitivity(
    "likelihood",
    ".886 .896 .896 .992 .986 .984 .930 .934 .930",
    ".976 .966 .960 .866 .834 .834 .972 .954 .952",
    ".862 .862 .856 .858 .820 .818 .902 .888 .882",
) | _sensitivity(
    "calibrated",
    ".870 .906 .922 .916 .924 .926 .906 .964 .974",
    ".974 .986 .990 .960 .974 .974 .982 .978 .986",
    ".844 .892 .912 .876 .898 .900 .888 .942 .960",
)


def _propensity(estimators, *rows):
    """Key a table of Tan (2017). The `rows` are the estimators under the correct model, and then under the wrong one.

    A row has a number for each n and p. The estimators with no penalty were run only up to p = 50.
    """
    figures = {}
    for (correct, estimator), row in zip(product((True, False), estimators), rows, strict=True):
        sizes = product((200, 400, 800), (4, 20, 50, 100, 200) if estimator in ("RML", "RCAL") else (4, 20, 50))
        figures |= {(correct, estimator, n, p): value for (n, p), value in zip(sizes, _numbers(row), strict=True)}
    return figures


# Tan (2017), Table S1: the number of runs, of 1,000, in which the solver did not converge.
PROPENSITY_FAILURES = _propensity(
    ("ML", "CAL"), "0 0 0 0 0 0 0 0 0", "0 315 999 0 0 694 0 0 0", "0 0 0 0 0 0 0 0 0", "1 315 998 0 2 574 0 0 0"
)
# Table S2: the mean number of nonzero coefficients.
PROPENSITY_SELECTED = _propensity(
    ("RML", "RCAL"),
    "3.5 6.9 8.6 10.2 12.2 3.7 8.1 10.6 11.6 11.5 3.9 9.1 10.9 14.0 18.5",
    "2.9 3.6 2.4 2.6 2.8 3.4 4.8 6.4 6.7 3.0 3.7 7.1 7.1 4.6 6.1",
    "3.0 6.2 7.7 9.5 10.7 3.1 6.8 8.7 9.8 11.2 3.1 6.8 9.4 13.0 14.3",
    "2.1 2.3 2.1 2.5 2.2 2.5 3.6 4.2 2.4 1.7 2.8 4.3 3.9 4.8 6.8",
)
# Tables S3 to S8: the root mean squared error of the weighted mean of each outcome.
PROPENSITY_RMSE = {
    "lin1": _propensity(
        PROPENSITY_ESTIMATORS,
        ".14 .19 .29 .10 .11 .15 .07 .07 .08",
        ".14 .18 .20 .22 .23 .10 .13 .15 .17 .18 .07 .10 .11 .12 .14",
        ".09 .09 .15 .07 .06 .07 .05 .05 .05",
        ".14 .19 .22 .22 .24 .09 .13 .14 .16 .19 .06 .09 .11 .13 .13",
        ".33 .37 .44 .39 .40 .47 .44 .46 .43",
        ".23 .22 .23 .25 .26 .30 .24 .21 .21 .19 .37 .29 .18 .17 .17",
        ".14 .14 .21 .12 .12 .13 .12 .11 .10",
        ".21 .22 .24 .25 .29 .16 .17 .18 .20 .20 .14 .14 .15 .15 .15",
    ),
    "lin2": _propensity(
        PROPENSITY_ESTIMATORS,
        ".36 .46 .72 .24 .28 .32 .16 .17 .19",
        ".33 .35 .37 .37 .37 .23 .25 .27 .27 .28 .16 .19 .21 .21 .23",
        ".25 .27 .30 .18 .18 .18 .13 .13 .13",
        ".31 .36 .38 .37 .38 .21 .25 .27 .26 .27 .15 .18 .21 .22 .23",
        ".61 .74 .86 .66 .62 .70 .66 .70 .56",
        ".48 .44 .42 .41 .40 .55 .40 .37 .36 .31 .58 .46 .30 .31 .29",
        ".41 .44 .49 .34 .35 .38 .32 .31 .31",
        ".39 .38 .39 .38 .41 .31 .29 .29 .27 .27 .28 .26 .24 .24 .23",
    ),
    "quad1": _propensity(
        PROPENSITY_ESTIMATORS,
        ".34 .45 .56 .27 .27 .32 .16 .17 .19",
        ".29 .27 .29 .28 .29 .24 .22 .22 .22 .23 .16 .17 .17 .18 .19",
        ".24 .27 .30 .17 .18 .21 .12 .12 .13",
        ".25 .27 .29 .28 .29 .18 .21 .21 .21 .23 .13 .16 .17 .19 .19",
        ".91 .92 .89 1.13 1.21 1.41 1.39 1.50 1.32",
        ".56 .38 .31 .30 .29 .90 .70 .62 .47 .31 1.19 1.04 .58 .48 .41",
        ".23 .27 .32 .16 .17 .20 .11 .12 .13",
        ".25 .26 .27 .27 .29 .18 .18 .19 .19 .19 .13 .13 .14 .14 .14",
    ),
    "quad2": _propensity(
        PROPENSITY_ESTIMATORS,
        ".25 .28 .38 .17 .20 .22 .12 .12 .14",
        ".23 .22 .23 .23 .24 .16 .16 .17 .17 .18 .12 .12 .12 .12 .14",
        ".21 .23 .23 .15 .16 .18 .10 .11 .12",
        ".21 .22 .23 .23 .25 .15 .15 .16 .16 .17 .10 .11 .12 .12 .13",
        ".34 .37 .51 .33 .34 .42 .29 .29 .30",
        ".31 .28 .27 .28 .29 .28 .27 .27 .23 .23 .27 .22 .21 .20 .19",
        ".32 .32 .32 .26 .25 .27 .23 .22 .22",
        ".27 .26 .27 .27 .30 .22 .20 .21 .21 .20 .19 .18 .18 .17 .18",
    ),
    "exp": _propensity(
        PROPENSITY_ESTIMATORS,
        ".34 .57 .52 .26 .26 .30 .19 .17 .17",
        ".29 .27 .26 .27 .26 .23 .20 .20 .20 .21 .19 .15 .15 .16 .16",
        ".23 .26 .25 .17 .16 .19 .12 .12 .12",
        ".23 .25 .26 .26 .26 .17 .19 .19 .19 .20 .12 .14 .15 .16 .16",
        ".74 1.06 .81 1.19 1.03 1.22 1.71 1.37 .97",
        ".45 .44 .29 .30 .28 .98 .53 .41 .46 .25 1.58 .89 .39 .42 .31",
        ".24 .27 .28 .19 .19 .22 .15 .14 .14",
        ".26 .26 .27 .27 .28 .21 .20 .21 .20 .20 .16 .16 .16 .17 .16",
    ),
    "noise": _propensity(
        PROPENSITY_ESTIMATORS,
        ".12 .15 .20 .09 .09 .11 .06 .06 .07",
        ".11 .11 .11 .10 .11 .08 .07 .08 .08 .07 .06 .06 .06 .06 .05",
        ".12 .15 .14 .08 .09 .11 .06 .06 .07",
        ".11 .10 .11 .10 .11 .08 .07 .08 .08 .07 .06 .06 .06 .06 .05",
        ".18 .20 .23 .17 .15 .17 .15 .14 .16",
        ".14 .12 .11 .10 .11 .13 .10 .09 .09 .08 .13 .10 .08 .07 .06",
        ".13 .14 .14 .09 .09 .11 .06 .06 .07",
        ".11 .10 .11 .10 .11 .08 .07 .08 .08 .07 .06 .06 .06 .06 .05",
    ),
}
