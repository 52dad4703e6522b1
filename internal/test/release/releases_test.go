package release

// releases are the commits that users run. Add each new one here.
var releases = []string{
	"ba58259",
}
