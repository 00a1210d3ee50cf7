"""`american-put` by QuantLib's finite differences, on the cheapest grid that is as accurate as fipde.

python quantlib_put.py EXACT RELATIVE_ERROR
"""

import json
import sys
import time

import QuantLib as ql

exact, allowed = map(float, sys.argv[1:])
today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
days = ql.Actual365Fixed()
rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, value, days)) for value in (0.06, 0.0))
volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(36)), dividend, rate, volatility)
put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365))
for steps, nodes in sorted(((100 * 2**i, 100 * 2**j) for i in range(12) for j in range(6)), key=lambda s: s[0] * s[1]):
    put.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, nodes))
    started = time.perf_counter()
    value = put.NPV()
    seconds = time.perf_counter() - started
    if abs(value / exact - 1) <= allowed:
        break
print(json.dumps({"value": value, "seconds": seconds, "steps": steps, "nodes": nodes}))
