package sqltime

import (
	"cmp"
	"database/sql/driver"
	"math"
	"strconv"
	"strings"
	"time"
)

// The layouts that a time can be stored in. SQLite's date functions read the first two.
const (
	OffsetLayout   = "2006-01-02 15:04:05.999999999-07:00"
	ZonelessLayout = time.DateTime
	StringLayout   = "2006-01-02 15:04:05.999999999 -0700 MST"
)

const (
	// The years 0 to 9999 in Unix seconds.
	firstSecond, lastSecond = -62167219200, 253402300799
	// The Julian days of the Unix epoch and of the year 10000.
	epochDay, endDay = 2440587.5, 5373484.5
	// The Julian days of the years 1800 to 2199. A Julian day at noon is a whole number, which
	// a time column stores as an integer. So integers in this range are read as Julian days,
	// at the cost of misreading Unix seconds from 41 hours of January 1970.
	firstWholeDay, lastWholeDay = 2378497, 2524593
)

// Codec converts between times and stored values. The zero value has the defaults.
type Codec struct {
	// Layout is the form of stored text. If Unit is set, Unix time in that unit is stored instead.
	Layout string
	Unit   time.Duration
	// StoredZone is the zone of stored text, and ReadZone that of the times that are returned.
	StoredZone, ReadZone *time.Location
	// KeepNumbers leaves the numbers in time columns as they are.
	KeepNumbers bool
	// GuessText asks the driver to call FromText also for columns that have no declared type.
	GuessText bool
}

// Encode returns the value to store for a time.
func (c *Codec) Encode(t time.Time) driver.Value {
	switch c.Unit {
	case time.Second:
		return t.Unix()
	case time.Millisecond:
		return t.UnixMilli()
	case time.Microsecond:
		return t.UnixMicro()
	case time.Nanosecond:
		return t.UnixNano()
	}
	if c.StoredZone != nil {
		t = t.In(c.StoredZone)
	}
	_, offset := t.Zone()
	if c.Layout == ZonelessLayout {
		t = t.In(cmp.Or(c.StoredZone, time.UTC))
	} else if offset%60 != 0 {
		t = t.UTC() // the layouts would drop the seconds of a local mean time's offset
	}
	return t.Format(cmp.Or(c.Layout, OffsetLayout))
}

func (c *Codec) inReadZone(t time.Time) time.Time {
	if c.ReadZone != nil {
		return t.In(c.ReadZone)
	}
	return t
}

// unitOf returns the longest unit in which a Unix time falls into the years 0 to 9999.
func unitOf(count float64) time.Duration {
	unit := time.Second
	for ; unit > time.Nanosecond && (count < firstSecond || count >= lastSecond+1); count /= 1000 {
		unit /= 1000
	}
	return unit
}

func fromUnix(count int64, unit time.Duration) time.Time {
	perSecond := int64(time.Second / unit)
	return time.Unix(count/perSecond, count%perSecond*int64(unit)).UTC()
}

// fromJulian converts a Julian day. It rounds to milliseconds, which is SQLite's own precision.
func fromJulian(day float64) time.Time {
	return time.UnixMilli(int64(math.Round((day - epochDay) * 86400e3))).UTC()
}

// FromInteger reads an integer of a time column, as Unix time or as a Julian day.
func (c *Codec) FromInteger(n int64) driver.Value {
	switch {
	case c.KeepNumbers:
		return n
	case c.Unit != 0:
		return c.inReadZone(fromUnix(n, c.Unit))
	case n >= firstWholeDay && n <= lastWholeDay:
		return c.inReadZone(fromJulian(float64(n)))
	}
	return c.inReadZone(fromUnix(n, unitOf(float64(n))))
}

// FromFloat reads a real number of a time column, as a Julian day or as Unix time.
func (c *Codec) FromFloat(f float64) driver.Value {
	switch {
	case c.KeepNumbers, math.Abs(f) >= math.MaxInt64:
		return f
	case f >= 0 && f < endDay:
		return c.inReadZone(fromJulian(f))
	}
	unit := unitOf(f)
	whole, fraction := math.Modf(f)
	// Digits below a microsecond are an artefact of the float.
	return c.inReadZone(fromUnix(int64(whole), unit).Add(time.Duration(fraction * float64(unit)).Round(time.Microsecond)))
}

// FromText returns the time that text spells, or else the text.
func (c *Codec) FromText(text string) driver.Value {
	if t, ok := parseTime(text, cmp.Or(c.StoredZone, time.UTC)); ok {
		return c.inReadZone(t)
	}
	return text
}

// parseTime reads a date, then perhaps a time of day, and then perhaps a zone.
func parseTime(text string, zone *time.Location) (time.Time, bool) {
	text, years := cutFarYear(strings.TrimSpace(text))
	if len(text) < len(time.DateOnly) {
		return time.Time{}, false
	}
	date, rest := text[:len(time.DateOnly)], strings.TrimLeft(text[len(time.DateOnly):], " T")
	suffix := strings.TrimLeft(rest, "0123456789:.,")
	clock := rest[:len(rest)-len(suffix)]
	if clock == "" {
		clock = "00:00:00"
	} else if strings.Count(clock, ":") == 1 {
		clock += ":00"
	}
	// Time.String adds the zone's name and a monotonic reading to the offset.
	offset, name, _ := strings.Cut(strings.TrimLeft(suffix, " "), " ")
	var t time.Time
	var err error
	switch {
	case offset == "":
		t, err = time.ParseInLocation(time.DateTime, date+" "+clock, zone)
	case name == "" && (offset == "Z" || offset == "z"), offset == "+0000" && strings.HasPrefix(name, "UTC"):
		t, err = time.Parse(time.DateTime, date+" "+clock)
	case name == "" && strings.Contains(offset, ":"):
		t, err = time.Parse(time.DateTime+"-07:00", date+" "+clock+offset)
	default:
		t, err = time.Parse(time.DateTime+"-0700", date+" "+clock+offset)
	}
	if years != 0 {
		t = t.AddDate(years, 0, 0)
	}
	return t, err == nil
}

// cutFarYear handles the years before 0 and after 9999, which Go formats but does not parse.
// It substitutes a year with the same calendar, and returns how many years to add afterwards.
func cutFarYear(text string) (string, int) {
	digits := strings.IndexByte(strings.TrimPrefix(text, "-"), '-')
	if digits < 4 || digits == 4 && text[0] != '-' {
		return text, 0
	}
	end := digits + strings.Count(text[:1], "-")
	year, err := strconv.ParseInt(text[:end], 10, 32)
	if err != nil {
		return text, 0
	}
	near := 2400 + int(year)%400
	return strconv.Itoa(near) + text[end:], int(year) - near
}
