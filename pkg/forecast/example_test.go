package forecast_test

import (
	"fmt"
	"log"
	"time"

	"github.com/foreshard/foreshard/pkg/forecast"
)

// Two series that peak at different hours are learned from a week of history.
func Example() {
	model, err := forecast.New(forecast.Config{Series: 2, Interval: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	start := time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)
	for hour := range 7 * 24 {
		loads := []float64{200, 40}
		if hour%24 >= 12 {
			loads = []float64{20, 100}
		}
		if err := model.Observe(start.Add(time.Duration(hour)*time.Hour), loads); err != nil {
			log.Fatal(err)
		}
	}
	for series, means := range model.Means(6*time.Hour, 4) {
		fmt.Printf("series %d: %.0f\n", series, means)
	}
	// Output:
	// series 0: [200 200 20 20]
	// series 1: [40 40 100 100]
}

// A single window already gives a forecast, with a wide interval.
func ExampleModel_Sums() {
	model, err := forecast.New(forecast.Config{Series: 3, Interval: time.Minute})
	if err != nil {
		log.Fatal(err)
	}
	if err := model.Observe(time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC), []float64{300, 0, 700}); err != nil {
		log.Fatal(err)
	}
	nodes := [][]int{{0, 1}, {2}}
	for node, points := range model.Sums(nodes, time.Minute, 1) {
		p := points[0]
		fmt.Printf("node %d at %s: %.0f, likely %.0f to %.0f\n", node, p.Time.Format("15:04"), p.Mean, p.Low, p.High)
	}
	// Output:
	// node 0 at 09:01: 300, likely 180 to 420
	// node 1 at 09:01: 700, likely 420 to 980
}
