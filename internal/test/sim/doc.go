// Package sim is a test and nothing else. It runs the production migrator, router and control
// fold over nodes in memory, in simulated time, with a seed choosing every delay, pause and crash.
package sim
