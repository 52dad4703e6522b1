// Package release builds each released commit from git history, and tests that today's programs
// keep its promises. docs/compatibility.md lists them.
package release
