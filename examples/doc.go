// Package examples has the test of the example producers, which are in its directories.
package examples
