"""The outcome and its design: what users write, and how it becomes a `Response`.

- surv.py holds `Surv`, the response as users give it outside a formula.
- reading.py checks a response and its design, and puts the rows in order. Start there.
- status.py reads the many codings of a status, and arms.py the exposure of `interaction=`.
- classes.py reads an outcome of two classes in words.
- traps.py and durations.py look for responses that are not what they seem.
"""
