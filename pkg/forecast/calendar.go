package forecast

import "time"

// fineSeries is the most series for which history is kept in finer detail than hours.
const fineSeries = 2048

// A calendar cuts time into numbered buckets, the unit of history, and reads them on a local clock.
type calendar struct {
	length   int64
	phase    int64 // where bucket 0 starts
	location *time.Location
}

func newCalendar(cfg Config) calendar {
	finest, usual := time.Hour, time.Hour
	if cfg.Series <= fineSeries {
		finest, usual = 10*time.Minute, 15*time.Minute
	}
	if cfg.Interval >= finest && day%cfg.Interval == 0 {
		return calendar{length: int64(cfg.Interval), location: cfg.Location}
	}
	return calendar{length: int64(usual), location: cfg.Location}
}

func (c calendar) perDay() int64 { return int64(day) / c.length }

func (c calendar) bucket(instant int64) int64 { return floorDiv(instant-c.phase, c.length) }

func (c calendar) start(bucket int64) int64 { return c.phase + bucket*c.length }

func (c calendar) middle(bucket int64) int64 { return c.start(bucket) + c.length/2 }

func (c calendar) zoneOffset(instant int64) int64 {
	_, seconds := time.Unix(0, instant).In(c.location).Zone()
	return int64(seconds) * int64(time.Second)
}

// ofDay is a bucket's place in its local day.
func (c calendar) ofDay(bucket int64) int64 {
	middle := c.middle(bucket)
	return (middle + c.zoneOffset(middle) - int64(c.date(bucket))*int64(day)) / c.length
}

// date is a bucket's local date.
func (c calendar) date(bucket int64) date {
	middle := c.middle(bucket)
	return date(floorDiv(middle+c.zoneOffset(middle), int64(day)))
}

// daysBefore is the bucket at the same local time some days earlier.
func (c calendar) daysBefore(bucket, days int64) int64 {
	middle := c.middle(bucket)
	then := middle - days*int64(day)
	return c.bucket(then + c.zoneOffset(middle) - c.zoneOffset(then))
}

// A date counts days from 1 January 1970, a Thursday.
type date int64

func (d date) weekday() time.Weekday { return time.Weekday((d%7 + 7 + 4) % 7) }

func floorDiv(a, b int64) int64 {
	if a%b < 0 {
		return a/b - 1
	}
	return a / b
}
