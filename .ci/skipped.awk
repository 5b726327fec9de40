# Sums up the tests that make test skipped. Each line of the input, which is sorted, is a
# reason, a tab and a test's name.
BEGIN { FS = "\t" }

!($1 in count) { reasons[++kinds] = $1 }
{
	count[$1]++
	if (count[$1] <= 3) examples[$1] = examples[$1] " " $2
}

function remedy(reason) {
	if (reason ~ /needs root/) return "run: sudo env \"PATH=$PATH\" make test"
	if (reason ~ /OPENCONFIG_MODELS/) return "run: OPENCONFIG_MODELS=DIR make test"
	if (reason ~ /needs gnmi_cli/) return "run: make bin/tools/gnmi_cli test"
	if (reason ~ /needs gnmic/) return "put gnmic on the PATH, and run make test"
	return "provide that, and run make test; .ci/run has the steps for Debian 12"
}

END {
	if (NR == 0) {
		print "\nNo test was skipped."
		exit
	}
	print "\nSkipped tests: " NR
	for (i = 1; i <= kinds; i++) {
		reason = reasons[i]
		printf "%5d  %s\n", count[reason], reason
		printf "      %s%s\n", examples[reason], (count[reason] > 3 ? " ..." : "")
		printf "       To include them, %s\n", remedy(reason)
	}
}
