<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="seirs" name="SEIRS with births and deaths">
    <listOfFunctionDefinitions>
      <functionDefinition id="incidence">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><lambda><bvar><ci>contact</ci></bvar><bvar><ci>s</ci></bvar><bvar><ci>i</ci></bvar><bvar><ci>n</ci></bvar><apply><divide/><apply><times/><ci>contact</ci><ci>s</ci><ci>i</ci></apply><ci>n</ci></apply></lambda></math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="town" name="Town" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" name="Susceptible" compartment="town" initialConcentration="0"/>
      <species id="E" name="Exposed" compartment="town" initialConcentration="0"/>
      <species id="I" name="Infectious" compartment="town" initialConcentration="10"/>
      <species id="R" name="Recovered" compartment="town" initialConcentration="0"/>
      <species id="C" name="Cumulative cases" compartment="town" initialConcentration="0"/>
      <species id="N0" name="Population at the start" compartment="town" initialConcentration="1000000" boundaryCondition="true" constant="true"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" name="Transmission rate" value="0.4"/>
      <parameter id="latency" name="Latent period" value="5"/>
      <parameter id="gamma" name="Recovery rate" value="0.2"/>
      <parameter id="mu" name="Birth and death rate" value="4e-05"/>
      <parameter id="sigma" name="Rate of onset" constant="false"/>
      <parameter id="N" name="Population" constant="false"/>
    </listOfParameters>
    <listOfInitialAssignments>
      <initialAssignment symbol="S">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>N0</ci><ci>I</ci></apply></math>
      </initialAssignment>
    </listOfInitialAssignments>
    <listOfRules>
      <assignmentRule variable="sigma">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><cn type="integer">1</cn><ci>latency</ci></apply></math>
      </assignmentRule>
      <assignmentRule variable="N">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>S</ci><ci>E</ci><ci>I</ci><ci>R</ci></apply></math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="infection" name="Infection" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="S"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E"/>
          <speciesReference species="C"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="I"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><apply><ci>incidence</ci><ci>beta</ci><ci>S</ci><ci>I</ci><ci>N</ci></apply></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="onset" name="End of latency" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="E"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>sigma</ci><ci>E</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="recovery" name="Recovery" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="I"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>gamma</ci><ci>I</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="waning" name="Loss of immunity" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="R"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="S"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>k</ci><ci>R</ci></apply></math>
          <listOfParameters>
            <parameter id="k" value="0.005"/>
          </listOfParameters>
        </kineticLaw>
      </reaction>
      <reaction id="birth" name="Birth" reversible="false" fast="false">
        <listOfProducts>
          <speciesReference species="S"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="N0"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>mu</ci><ci>N0</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="death_S" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="S"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>mu</ci><ci>S</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="death_E" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="E"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>mu</ci><ci>E</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="death_I" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="I"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>mu</ci><ci>I</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="death_R" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="R"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>town</ci><ci>mu</ci><ci>R</ci></apply></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
