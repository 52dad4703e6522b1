// Package e2e is tests and nothing else. They run the built programs as separate processes,
// against real Redis and real Kafka.
package e2e
