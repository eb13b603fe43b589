from string import Formatter

from heliomap.output.wording import Wording, phrase_book


def fields(language):
    return {
        (section, name): {
            field
            for form in ([phrase] if isinstance(phrase, str) else phrase)
            for _, field, _, _ in Formatter().parse(form)
            if field
        }
        for section, phrases in phrase_book(language).items()
        for name, phrase in phrases.items()
    }


def test_turkish_has_every_phrase_with_the_same_fields():
    assert fields("tr") == fields("en")


def test_numbers_dates_and_plurals():
    english, turkish = Wording("en"), Wording("tr")
    assert (english.number(-1234.5), turkish.number(-1234.5)) == ("−1,234.50", "−1.234,50")
    assert english.number(-0.001, signed=True) == "0.00"
    assert turkish.percent(17.4) == "%17"
    assert turkish.period("2024-02-09") == "9 Şubat 2024"
    assert [english("count.stations", count=n) for n in (1, 2)] == ["1 station", "2 stations"]
