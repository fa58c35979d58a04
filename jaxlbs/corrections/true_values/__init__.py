"""What a row's true covariates may be, given its readings: for any correction to draw on."""
